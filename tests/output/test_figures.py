import matplotlib
import pytest
from PIL import Image

from peersim.errors import ConfigError
from peersim.output import figures

AWKWARD = r"_cost $\nosuch^$ \$"


def plot(name="QMLE", entries=1):
    figure, (axes, _) = figures.new_figure(name, 2)
    (line,) = axes.plot([1, 2], [3, 4], **figures.series_style(0))
    figures.label(axes, title=name, x=name, y=name)
    figures.name_ticks(axes, {1: name})
    figures.add_footer(figure, {name + "x" * i: line for i in range(entries)}, name)
    return figure


@pytest.mark.slow
@pytest.mark.parametrize("suffix", figures.FIGURE_FORMATS)
def test_files_have_the_same_bytes_each_time(tmp_path, suffix):
    figure, path, contents = plot(), tmp_path / f"figure.{suffix}", set()
    for one in (figure, figure, plot()):
        figures.save(one, path)
        contents.add(path.read_bytes())
    (content,) = contents
    assert b"CreationDate" not in content
    assert b"dc:date" not in content


@pytest.mark.slow
def test_files_suit_print_and_leave_the_global_settings_alone(tmp_path):
    before = matplotlib.rcParams["pdf.fonttype"], matplotlib.rcParams["svg.hashsalt"]
    figures.save(plot(), tmp_path / "a.PDF")
    figures.save(plot(), tmp_path / "a.png")
    assert b"/FontFile2" in (tmp_path / "a.PDF").read_bytes()
    with Image.open(tmp_path / "a.png") as image:
        assert image.info["dpi"] == pytest.approx((200, 200), abs=0.01)
    assert (matplotlib.rcParams["pdf.fonttype"], matplotlib.rcParams["svg.hashsalt"]) == before


def test_an_unknown_suffix_is_refused(tmp_path):
    with pytest.raises(ConfigError, match="png, pdf, svg"):
        figures.save(plot(), tmp_path / "figure.jpg")


def test_names_stay_text_and_a_notebook_can_show_them():
    figure = plot(AWKWARD)
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [AWKWARD]


def test_a_long_legend_fits_between_the_panels_and_the_note():
    figure = plot(entries=20)
    figure.draw_without_rendering()
    (legend,) = figure.legends
    box = legend.get_window_extent()
    assert 0 <= box.x0 < box.x1 <= figure.bbox.width
    assert figure.texts[-1].get_window_extent().y1 <= box.y0
    assert box.y1 <= figure.axes[0].get_tightbbox().y0


def test_series_differ_without_colour():
    styles = [figures.series_style(index) for index in range(30)]
    assert len({(style["linestyle"], style["marker"]) for style in styles}) == 30
