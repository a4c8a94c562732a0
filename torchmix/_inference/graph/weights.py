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
    "silhouette": 2.18,
    "log silhouette": 4.59,
    "smoothed silhouette": 5.26,
    "even silhouette": 0.27,
    "even consistency": 0.91,
    "clarity": -0.14,
    "isolation": 2.73,
    "share": -5.76,
    "log share per dimension": 7.62,
    "smallness": -4.48,
    "lone": 2.1,
    "lone and remote": 14.75,
    "lone among clear clusters": 1.3,
    "lone and repeated": 39.93,
    "lone and frequent": 18.16,
}
# plus this score of the level that it is taken from. The branches with the highest total win.
LEVEL = {
    "log smoothed silhouette": 6.9,
    "silhouette by pairs": 45.5,
    "consistency by pairs": 5.64,
    "isolation by pairs": 4.09,
    "log share per dimension by pairs": -8.39,
    "smoothed silhouette if large": 23.31,
    "share if large": -19.15,
    "smallness if large": 6.11,
}
# A chosen cluster joins the nearest larger one if this sum is positive.
FRAGMENT = {
    "constant": -1.51,
    "silhouette": -1.37,
    "clarity": 0.29,
    "smallness": 2.21,
    "lone and remote": -3.94,
    "lone and repeated": -10.18,
    "remoteness": -3.96,
    "smoothed remoteness": 0.73,
    "links to host": 4.15,
    "host smallness": 7.56,
    "share in as small": -6.04,
    "typical silhouette": -0.12,
    "typical evenness": -5.91,
    "remoteness if even": -2.81,
    "inverse dimension": 1.2,
}
# The clusters stand if this sum is positive. Otherwise they are the pieces of one blob.
STRUCTURE = {
    "constant": -4.7,
    "log silhouette": -1.97,
    "clarity": 4.87,
    "silhouette": 4.22,
    "even silhouette": 8.35,
    "consistency by pairs": -0.38,
    "even consistency": 1.93,
    "smoothed silhouette": 2.11,
    "isolation": 0.12,
    "share": -2.64,
    "log share per dimension": -2.8,
    "lone and repeated": 8.52,
    "root inverse dimension": -9.61,
    "few rows": 8.46,
    "unevenness": 1.17,
    "skew": 7.64,
}
