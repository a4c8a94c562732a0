"""Surface normals of scikit-image's motorcycle scene (Scharstein et al. 2014)."""

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from skimage.data import stereo_motorcycle

# The calibration that scikit-image documents for this pair, in pixels.
FOCAL_LENGTH, CENTRE, OFFSET = 994.978, (254.877, 311.193), 31.086


def load_scene():
    """Return the image [H, W, 3] in [0, 1], and unit normals [H, W, 3], NaN where unknown."""
    image, _, disparity = stereo_motorcycle()
    known = np.isfinite(disparity)
    smooth = gaussian_filter(np.where(known, disparity, 0), 1.5) / gaussian_filter(
        known * 1.0, 1.5
    ).clip(1e-9)
    depth = np.where(known, 1 / (smooth + OFFSET), np.nan)
    row, column = np.indices(depth.shape)
    points = (
        np.stack([column - CENTRE[1], row - CENTRE[0], np.full_like(depth, FOCAL_LENGTH)], -1)
        * depth[..., None]
    )
    normals = np.cross(*np.gradient(points, axis=(0, 1)))
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
    return torch.from_numpy(image / 255).float(), torch.from_numpy(normals).float()
