"""What every part shares. Read `errors` first, because it sets the form of every message.

The modules are::

    errors       the errors and warnings, and the hint for a missing extra
    values       checks of the numbers and choices that users pass
    signatures   what `help` shows, second names for keywords, and "Did you mean"
    memory       refuses work that would not fit
    files        text from bytes, cells as people type them, and writing a file whole
    display      progress bars and small tables
"""
