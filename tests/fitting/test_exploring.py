import numpy as np

from dynsim.fitting.exploring import clusters


def test_a_cluster_is_what_lies_near_its_leader_in_every_coordinate():
    points = np.array([[0, 0], [0.8, 0], [1.6, 0], [0, 5]])
    assert [list(cluster) for cluster in clusters(points, np.arange(4), 1)] == [[0, 1], [2], [3]]
    assert [list(cluster) for cluster in clusters(points, np.array([1, 2, 0]), 1)] == [[1, 2, 0]]
