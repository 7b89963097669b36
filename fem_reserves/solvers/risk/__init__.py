"""Runs of the whole model under noise, catastrophes and degradation."""
