"""The demo runs, and its picture shows what its notes say."""

import matplotlib.pyplot as plt

from examples import demo


def test_cells_shrink_toward_the_singularity(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    demo.main()
    (cells,) = plt.gcf().axes[1].collections
    plt.close()
    assert plt.imread(demo.PICTURE).std() > 0.1

    def side_on_top(x, y):
        holding = [path for path in cells.get_paths() if path.contains_point((x, y))]
        return holding[-1].get_extents().size.max()

    sides = [side_on_top(r, r) for r in (0.9, 0.05, 1e-4)]
    assert sides[0] >= 1 / 4 > sides[1] > sides[2] and sides[2] < 1 / 100
