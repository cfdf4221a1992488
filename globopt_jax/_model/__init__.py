"""Problems and results as users see them, and their traced form."""
