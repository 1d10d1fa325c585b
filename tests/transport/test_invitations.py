import re
import string

import pytest

from bgc_async import InputError
from bgc_async.transport.identity import new_keys
from bgc_async.transport.invitations import Invitation

INVITATION = Invitation("tcp://[::1]:5555", new_keys()[0], new_keys()[1], 1_800_000_000)
WORD = INVITATION.to_word()


@pytest.mark.parametrize("text", [WORD, f"bgc join {WORD}\n", f" {WORD[:70]}\r\n{WORD[70:]}"])
def test_it_is_read_as_it_is_pasted(text):
    assert Invitation.from_word(text) == INVITATION


def test_a_shell_leaves_it_alone_and_no_message_shows_it():
    assert re.fullmatch(r"bgc1_[\w-]+", WORD, re.ASCII)
    assert INVITATION.secret not in repr(INVITATION)


def test_any_damage_is_noticed():
    changed = (
        WORD[:at] + other + WORD[at + 1 :]
        for at in range(len(WORD))
        for other in ["", "é", "=", *string.ascii_letters[at % 7 :: 7], "0", "2"]
    )
    for word in {*changed, *(WORD[:at] for at in range(len(WORD))), WORD + "A"} - {WORD}:
        with pytest.raises(InputError, match=r"damaged.*Copy the whole line") as refusal:
            Invitation.from_word(word)
        assert WORD[10:30] not in str(refusal.value)
