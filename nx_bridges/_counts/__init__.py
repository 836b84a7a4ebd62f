"""Count tables as people have them, as observations.

    table -> columns -> counts, one for each number, with their times and places -> merge -> read

`table` reads a file's cells, and `columns` says which is which. `times` reads when a count was
taken and `places` where, by ids or, through `snap`, by coordinates. `merge` leaves one count for
each place, time and commodity. `read` runs these stages in order.
"""
