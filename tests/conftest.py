from hypothesis import settings

settings.register_profile("seeded", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("seeded")
