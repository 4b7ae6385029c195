"""One self-contained HTML page about a study.

`contents` runs the verbs. `questions` puts in order the answers that `of_counts`, `of_runs` and `of_r0` word, and
`chapters` and `appendix` have what is folded away below them. `weakening` says which warnings go beside them.
`page` turns all that into HTML.
"""
