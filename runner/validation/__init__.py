"""`fieldmesh validate`: how well the model predicts what it has not seen. Agents make every prediction.

`folds` chooses what is left out, `holdout` predicts it, `scores` judges that, and `validate` runs the tests.
"""
