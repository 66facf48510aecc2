"""Steps of unbounded reach, which exchange what lies on the seams between cells."""
