"""Turn count tables, as people have them, into observations.

`read` has the public functions, and `reader` runs these stages in order:

1. `sources` opens a file, a DataFrame or a mapping as a `Table` of cells.
2. `columns` gives each column its role, and `times` finds when each row was counted.
3. `rows` makes `Counts` of the numbers, with one `Series` for each site, direction and commodity.
4. `locate` places each series on the graph: by its ids (`ids`), or by its coordinates (`sites`
   reads them, and `snap` finds their street).
5. `merge` leaves one count for each place, time and commodity. `totals` finds the classes that are
   sums of others, and `unread` guards against columns that were not read.
6. `periods` turns times of day into periods or steps.

All columns are stored as integer codes (`coded`), so each distinct cell is interpreted only once.
Everything that depends on a table's language is in `words`.
"""
