"""The fitted weights that choose clusters. benchmarks/refit.py refits and writes them.

A row's silhouette compares its mean squared distance to its own cluster with that to the nearest
other. Each cluster has these measures:

silhouette                  the mean over its rows; also its logarithm, and the mean of its square
angular silhouette          the same by angles, seen from above the table's centre
smoothed silhouette         the same on rows that were averaged with their neighbours
clarity                     how consistent those are: high if all rows have the same, however small
even silhouette, even       the silhouette and its consistency, as far as a row's nearest neighbour
consistency                 is no nearer than the rest of its cluster, which then has no parts
share                       its share of all rows
... per dimension           a measure over the rows' intrinsic dimension. It counts in few
                            dimensions, where angles say little and a blob's pieces stand apart
smallness                   one over the root of its size
lone                        1 for a single node. It is remote if its nearest row is as far as any,
                            repeated if it has copies, frequent if those outnumber the nodes, and
                            wide if they are many and differ, as a small, tight cluster's rows do

A partition has their means over rows, or over the pairs of rows in one cluster. The measures of
FRAGMENT and STRUCTURE that are not among these are defined in choice.py.
"""

# A cluster gives each of its rows this score,
CLUSTER = {
    "silhouette": 0.52,
    "smoothed silhouette": 1.69,
    "clarity": 2.01,
    "even silhouette": 19.66,
    "even consistency": 3.19,
    "silhouette per dimension": 8.02,
    "smoothed silhouette per dimension": 24.93,
    "log share per dimension": -2.19,
    "lone among clear clusters": 21.8,
    "lone and repeated": 34.92,
    "lone and frequent": 31.99,
    "lone and wide": 32.06,
}
# plus this score of the level that it is taken from. The branches with the highest total win.
LEVEL = {
    "smoothed silhouette": 16.73,
    "clarity": 7.88,
    "angular silhouette by pairs": 12.93,
    "angular silhouette per dimension by pairs": 11.81,
    "share if large": -20.21,
}
# A chosen cluster joins the nearest larger one if this sum is positive.
FRAGMENT = {
    "constant": 1.46,
    "silhouette": 0.03,
    "smallness": 1.53,
    "lone and remote": -5.27,
    "lone and repeated": -4.5,
    "lone and wide": -6.66,
    "remoteness": -2.34,
    "smoothed remoteness": -0.76,
    "links to host": 0.61,
    "host smallness": 3.33,
    "root share in as small": -4.89,
    "log count of as small": 0.11,
    "lone": 2.02,
    "typical silhouette": -2.34,
    "typical evenness": -4.01,
    "lone among clear clusters": -4.28,
    "remoteness among even clusters": -1.53,
    "inverse dimension": 0.91,
}
# The clusters stand if this sum is positive. Otherwise they are the pieces of one blob.
STRUCTURE = {
    "constant": -4.39,
    "log silhouette": -2.55,
    "clarity": 4.17,
    "silhouette": 2.31,
    "even silhouette": 9.67,
    "consistency by pairs": 0.1,
    "even consistency": 0.79,
    "smoothed silhouette": 7.96,
    "share": -2.8,
    "log share per dimension": -1.14,
    "lone and repeated": 9.6,
    "lone and wide": 10.06,
    "root inverse dimension": -6.07,
    "few rows": 4.88,
    "unevenness": 0.86,
    "skew": 6.39,
}
