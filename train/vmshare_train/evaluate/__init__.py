"""One pipeline that scores agents on shared test episodes, here or as the stored jobs of a benchmark."""
