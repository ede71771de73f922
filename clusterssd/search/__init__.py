"""Choosing a design's setting: one loop along an `Axis`, which ends in an evaluation."""

from .find import find_cluster_size, find_clusters, find_effect
