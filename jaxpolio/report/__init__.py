"""One self-contained HTML page about a study.

`contents` runs the verbs. `questions` puts in order the answers that `count_answers`, `run_answers` and `r0_answer`
word, and `cautions` says which warnings go beside them. `chapters` has what is folded away below them. `page` turns all
that into HTML.
"""
