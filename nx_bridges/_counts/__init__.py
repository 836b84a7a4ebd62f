"""Count tables as people have them, as observations.

    table -> columns -> times -> rows -> places, or snap -> merge -> periods -> read

`table` reads a file's cells, and `columns` says which is which. `times` says when each row is for,
and `rows` makes a `Count` of each number. `locate` places those, by ids (`places`) or coordinates
(`snap`). `merge` leaves one for each place, time and commodity, and `periods` turns their times
into steps or periods. `read` runs these stages in order. `words` has all that depends on language.
"""
