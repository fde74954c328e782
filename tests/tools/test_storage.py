import os
import stat

import pytest

from gibbspde.tools.storage import write_groups


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_that_is_saved_again_keeps_its_mode(tmp_path, mode):
    path = tmp_path / "posterior.nc"
    write_groups(path, "posterior", {}, {})
    path.chmod(mode)
    write_groups(path, "posterior", {}, {})
    assert stat.S_IMODE(path.stat().st_mode) == mode
