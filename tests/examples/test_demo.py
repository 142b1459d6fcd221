"""The demo runs, and its picture shows what its notes say."""

import matplotlib.pyplot as plt

from examples import demo


def test_cells_shrink_toward_the_singularity_and_degrees_rise_away_from_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    demo.main()
    (cells,) = plt.gcf().axes[1].collections
    plt.close()
    assert plt.imread(demo.PICTURE).std() > 0.1

    def on_top(x, y):
        pairs = zip(cells.get_paths(), cells.get_array())
        path, degree = [pair for pair in pairs if pair[0].contains_point((x, y))][-1]
        return path.get_extents().size.max(), degree

    (large, high), (small, low) = on_top(0.9, 0.9), on_top(1e-4, 1e-4)
    assert large >= 1 / 2 and high >= low + 4
    assert small < 1 / 100 and low <= 5
