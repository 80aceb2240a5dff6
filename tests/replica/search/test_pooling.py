import pytest

from replica.search.meaning.model import pooling_of


@pytest.mark.parametrize(
    ("config", "mode"),
    [
        ({}, "mean"),
        ({"pooling_mode": "cls"}, "cls"),
        ({"pooling_mode": ["lasttoken"]}, "lasttoken"),
        ({"pooling_mode_cls_token": True, "pooling_mode_mean_tokens": False}, "cls"),
        ({"pooling_mode_mean_sqrt_len_tokens": True}, "mean"),
    ],
)
def test_a_models_pooling_is_read_in_either_form(config, mode):
    assert pooling_of(config) == mode


def test_one_that_is_not_supported_is_named():
    with pytest.raises(ValueError, match="weightedmean"):
        pooling_of({"pooling_mode": "weightedmean"})
