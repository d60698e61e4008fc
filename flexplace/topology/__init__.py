"""Makes, reads or draws a network.

A file is read in steps, and only the first knows its format:

    sources       tells what the file is, and calls its reader in `formats`
    draft         holds the nodes, links and attributes as the file has them
    extent        refuses early what is too large for the scenario
    headings      says what a column's or attribute's name means
    roles         decides which one gives each measure of a link, in which unit, and why
    cleaning      makes one connected network of it, and notes all that was changed or left unread
    plausibility  warns of values that suggest a wrong unit
"""
