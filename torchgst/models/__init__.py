"""The kinds of model. All that is special to one of them lives in its own folder."""
