"""One module per method: its statistic and its update. Methods know nothing of Dask."""
