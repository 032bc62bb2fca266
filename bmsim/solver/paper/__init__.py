"""The scheme of Enzi and Thonhauser (2026), as a baseline."""
