"""Spending a budget: designs of any size, among very many units."""
