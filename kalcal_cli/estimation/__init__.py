"""The loop through time: predict, update, adapt and smooth."""
