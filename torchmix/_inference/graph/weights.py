"""The fitted weights that choose clusters. benchmarks/refit.py refits and writes them.

A row's silhouette compares its mean squared distance to its own cluster with that to the nearest
other. Each cluster has these measures:

silhouette                  the mean over its rows; also its logarithm, and the mean of its square
angular silhouette          the same by angles, seen from above the table's centre
smoothed silhouette         the same on rows that were averaged with their neighbours, or lightly so
clarity                     how consistent those are: high if all rows have the same, however small
even silhouette, even       the silhouette and its consistency, as far as a row's nearest neighbour
consistency                 is no nearer than the rest of its cluster, which then has no parts
share                       its share of all rows
... per dimension           a measure over the rows' intrinsic dimension. It counts in few
                            dimensions, where angles say little and a blob's pieces stand apart
smallness                   one over the root of its size
lone                        1 for a single node. It is remote if its nearest row is as far as any,
                            repeated if it has copies, and frequent if those outnumber the nodes

A partition has their means over rows, or over the pairs of rows in one cluster. The measures of
FRAGMENT and STRUCTURE that are not among these are defined in choice.py.
"""

# A cluster gives each of its rows this score,
CLUSTER = {
    "silhouette": 0.09,
    "smoothed silhouette": 1.46,
    "clarity": 1.8,
    "even silhouette": 26.61,
    "even consistency": 0.23,
    "silhouette per dimension": 2.66,
    "smoothed silhouette per dimension": 25.3,
    "log share per dimension": -0.44,
    "lone among clear clusters": 21.51,
    "lone and repeated": 35.01,
    "lone and frequent": 21.52,
}
# plus this score of the level that it is taken from. The branches with the highest total win.
LEVEL = {
    "lightly smoothed silhouette": 11.21,
    "smoothed silhouette": 15.72,
    "clarity": 5.65,
    "angular silhouette by pairs": 15.33,
    "angular silhouette per dimension by pairs": 17.41,
    "share if large": -10.53,
}
# A chosen cluster joins the nearest larger one if this sum is positive.
FRAGMENT = {
    "constant": 1.68,
    "silhouette": 0.1,
    "smallness": -0.99,
    "lone and remote": -5.09,
    "lone and repeated": -8.43,
    "remoteness": -2.37,
    "smoothed remoteness": -0.56,
    "links to host": 4.56,
    "host smallness": 6.29,
    "root share in as small": -5.18,
    "log count of as small": 0.15,
    "lone": 1.91,
    "typical silhouette": -2.54,
    "typical evenness": -7.54,
    "lone among clear clusters": -3.67,
    "inverse dimension": 0.43,
}
# The clusters stand if this sum is positive. Otherwise they are the pieces of one blob.
STRUCTURE = {
    "constant": -4.67,
    "log silhouette": -2.71,
    "clarity": 3.99,
    "silhouette": 3.81,
    "even silhouette": 9.85,
    "consistency by pairs": -0.52,
    "even consistency": -1.41,
    "smoothed silhouette": 7.97,
    "share": -1.61,
    "log share per dimension": -1.46,
    "lone and repeated": 8.7,
    "root inverse dimension": -6.99,
    "few rows": 7.27,
    "unevenness": 1.02,
    "skew": 7.47,
}
