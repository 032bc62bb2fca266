"""The HJB equations, solved backward along their characteristics."""
