def parallel_map(function, items):
    return [function(item) for item in items]
