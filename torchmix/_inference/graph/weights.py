"""The fitted weights that choose clusters. benchmarks/refit.py refits and writes them.

A row's silhouette compares its mean squared distance to its own cluster with that to the nearest
other. Each cluster has these measures:

silhouette                  the mean over its rows; also its logarithm, and the mean of its square
smoothed silhouette         the same on rows that were averaged with their neighbours
clarity                     how consistent those are: high if all rows have the same, however small
even silhouette, even       the silhouette and its consistency, as far as a row's nearest neighbour
consistency                 is no nearer than the rest of its cluster, which then has no parts
isolation                   minus the log of the share of its links that leave it
share                       its share of all rows
log share per dimension     in few dimensions even a blob's pieces stand apart, so this counts there
smallness                   one over the root of its size
lone                        1 for a single node. It is remote if its nearest row is as far as any,
                            repeated if it has copies, and frequent if those outnumber the nodes

A partition has their means over rows, or over the pairs of rows in one cluster. The measures of
FRAGMENT and STRUCTURE that are not among these are defined in choice.py.
"""

# A cluster gives each of its rows this score,
CLUSTER = {
    "silhouette": 2.04,
    "log silhouette": -0.34,
    "smoothed silhouette": 20.84,
    "even silhouette": 17.46,
    "even consistency": 6.12,
    "clarity": 3.91,
    "isolation": 5.7,
    "share": -17.82,
    "log share per dimension": 2.19,
    "smallness": -13.6,
    "lone": 20.59,
    "lone and remote": 19.83,
    "lone among clear clusters": 0.19,
    "lone and repeated": 29.28,
    "lone and frequent": 25.48,
}
# plus this score of the level that it is taken from. The branches with the highest total win.
LEVEL = {
    "log smoothed silhouette": 5.9,
    "silhouette by pairs": 16.55,
    "consistency by pairs": 12.44,
    "isolation by pairs": 2.21,
    "log share per dimension by pairs": -7.64,
    "smoothed silhouette if large": 21.87,
    "share if large": -15.91,
    "smallness if large": 17.16,
}
# A chosen cluster joins the nearest larger one if this sum is positive.
FRAGMENT = {
    "constant": -1.42,
    "silhouette": -0.08,
    "clarity": 0.04,
    "smallness": 2.11,
    "lone and remote": -2.21,
    "lone and repeated": -5.45,
    "remoteness": -0.72,
    "smoothed remoteness": 0.88,
    "links to host": 2.1,
    "host smallness": 2.69,
    "share in as small": -5.62,
    "typical silhouette": -4.07,
    "inverse dimension": 2.34,
}
# The clusters stand if this sum is positive. Otherwise they are the pieces of one blob.
STRUCTURE = {
    "constant": -12.33,
    "log silhouette": -1.87,
    "clarity": 6.12,
    "consistency by pairs": -2.37,
    "even consistency": 5.88,
    "smoothed silhouette": 5.69,
    "isolation": 0.84,
    "share": -5.17,
    "log share per dimension": -2.42,
    "lone and repeated": 13.75,
    "root inverse dimension": -5.92,
    "few rows": 19.57,
    "unevenness": 3.14,
    "skew": 8.38,
}
