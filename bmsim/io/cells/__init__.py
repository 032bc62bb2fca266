"""From a file of any format, or a DataFrame, to the cells of the wanted columns and the numbers in them."""
