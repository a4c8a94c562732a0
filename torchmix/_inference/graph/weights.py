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
    "silhouette": 3.11,
    "log silhouette": -0.41,
    "smoothed silhouette": 21.76,
    "even silhouette": 14.84,
    "even consistency": 5.27,
    "clarity": 4.31,
    "isolation": 5.77,
    "share": -16.67,
    "log share per dimension": 1.06,
    "smallness": -12.26,
    "lone": 19.27,
    "lone and remote": 21.02,
    "lone among clear clusters": 1.4,
    "lone and repeated": 27.31,
    "lone and frequent": 25.78,
}
# plus this score of the level that it is taken from. The branches with the highest total win.
LEVEL = {
    "log smoothed silhouette": 6.72,
    "silhouette by pairs": 16.04,
    "consistency by pairs": 13.84,
    "isolation by pairs": 1.49,
    "log share per dimension by pairs": -8.05,
    "smoothed silhouette if large": 19.58,
    "share if large": -14.25,
    "smallness if large": 16.03,
}
# A chosen cluster joins the nearest larger one if this sum is positive.
FRAGMENT = {
    "constant": -1.41,
    "silhouette": -0.88,
    "clarity": 0.16,
    "smallness": 2.23,
    "lone and remote": -3.1,
    "lone and repeated": -10.24,
    "remoteness": -3.31,
    "smoothed remoteness": 0.7,
    "links to host": 3.53,
    "host smallness": 6.21,
    "share in as small": -5.28,
    "typical silhouette": -0.51,
    "typical evenness": -4.5,
    "remoteness if even": -2.85,
    "inverse dimension": 1.04,
}
# The clusters stand if this sum is positive. Otherwise they are the pieces of one blob.
STRUCTURE = {
    "constant": -13.34,
    "log silhouette": -1.95,
    "clarity": 6.41,
    "silhouette": -4.61,
    "even silhouette": 15.26,
    "consistency by pairs": -3.77,
    "even consistency": 2.94,
    "smoothed silhouette": 8.75,
    "isolation": 1.86,
    "share": -5.63,
    "log share per dimension": -1.46,
    "lone and repeated": 20.4,
    "root inverse dimension": -3.35,
    "few rows": 15.97,
    "unevenness": 2.15,
    "skew": 7.56,
}
