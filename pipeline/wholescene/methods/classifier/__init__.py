"""Tells vegetation, shadow and water apart. Other methods than `cover` use it through `interface` alone."""
