"""Reads the tables that users bring: meter exports, prices, weather, order books and member lists."""
