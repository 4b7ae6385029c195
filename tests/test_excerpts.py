"""The check of shown output forgives layout and noise, and nothing else."""

import pytest
from excerpts import stale_paragraphs
from pages import blocks_in

OUTPUT = """\
outbreak, type-1: R0 = 2.1893, from 8,000 draws in 3.2 s.

start       end         age  median  change
----------  ----------  ---  ------  ------
2021-10-01  2021-10-31  0-4     450   -0.52
2021-11-01  2021-11-30  5-9       4    0.03

A back-test from 2025-W53 has an error of 3.1e-07. The round of 1 June
averts 290 cases.
Warning: 12% of members failed.
"""


@pytest.mark.parametrize(
    "excerpt",
    [
        OUTPUT,
        "start end age median change\n-- --\n2021-10-01 2021-10-31 0-4 450 -0.52",
        "A back-\ntest from 2025-W53 has an error\nof 3.1e-07. The round of 1\nJune averts 290 cases.",
        "R0 = 2.5, from 7000 draws in 41\ns.",
        "0-4 400 -0.5",
        "5-9 2 0.01",
        "error of 3.5e-07.",
        "start end age median change\n…\n2021-11-01 2021-11-30",
        "Warning: 11% of members failed.\n\noutbreak, type-1:",
    ],
)
def test_layout_and_noise_are_forgiven(excerpt):
    assert stale_paragraphs(excerpt, OUTPUT) == []


@pytest.mark.parametrize(
    "excerpt",
    [
        "prevents 290 cases.",
        "averts 290 case",
        "averts cases.",
        "averts 290 cases!",
        "averts 250 cases.",
        "averts 345 cases.",
        "from 6,000 draws",
        "from 8,000 s",
        "draws in 3.2 ms.",
        "5-9 1 0.03",
        "5-9 4.0 0.06",
        "5-9 3.0 0.03",
        "0-4 450 0.52",
        "error of 3.1e-06.",
        "2021-10-02 2021-10-31",
        "2022-10-01 2021-10-31",
        "from 2025-W52",
        "round of 2 June",
        "0-5 450",
        "type-2:",
        "R1 = 2.1893",
        "start end median age",
        "start end age median change\n2021-11-01 2021-11-30",
        "Warning: 12% of members failed. Try again.",
    ],
)
def test_any_other_difference_is_stale(excerpt):
    assert stale_paragraphs(excerpt, OUTPUT) == [excerpt]
    assert stale_paragraphs(f"averts 290 cases.\n…\n{excerpt}\n\nR0 = 2.19", OUTPUT) == [excerpt]


def test_nothing_is_an_excerpt_of_no_output():
    assert stale_paragraphs("R0 = 2\n", "") == ["R0 = 2"]


def test_a_text_block_shows_output_only_directly_after_another():
    page = "```sh\na\n```\n\n\n```text\nb\n```\n\n```sh\nc\n```\n\nProse.\n\n```text\nd\n```\n"
    assert [block.shown for block in blocks_in(page) if block.language == "sh"] == ["b\n", ""]


def test_a_block_in_a_list_is_found_too():
    (block,) = blocks_in("1. First:\n\n   ```sh\n   jaxpolio models\n   ```\n")
    assert (block.language, block.text) == ("sh", "jaxpolio models\n")
