"""Turn count tables, as people have them, into observations.

Start with `reader`. It has the public functions, and runs these stages in order:

1. `sources` opens a file, a DataFrame or a mapping as a `Table` of cells.
2. `columns` gives each column its role, and guards against the columns that are left unread.
3. `times` finds when each row was counted.
4. `rows` makes `Counts` of the numbers, with one `Series` for each site, direction and commodity.
5. `locate` places each series on the graph, by its ids (`ids`) or by its coordinates (`snap`).
6. `periods` turns times of day into periods or steps.
7. `rows` then merges the counts, to leave one for each place, time and commodity.

Afterwards, `time_lines` tells from their names when the periods are, and `sums` adds them up.

`table` defines what passes between the stages. Everything that depends on a table's language is in
`words`.
"""
