"""From cells to claims: sizes and counts. Every row is either used or accounted for in a note."""
