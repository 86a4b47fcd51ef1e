import asyncio
import sys

import mcp
import pytest

from forecastle.cli.server import build_server
from tests.samples import fit, seasonal, shop


def test_a_real_client_gets_a_forecast_and_stays_in_the_folder(tmp_path):
    (root := tmp_path / "root").mkdir()
    for path in (root / "sales.csv", tmp_path / "private.csv"):
        seasonal(2).to_csv(path)
    (root / "link.csv").symlink_to(tmp_path / "private.csv")
    escapes = [
        *(
            ("inspect", {"file": name})
            for name in ("../private.csv", str(tmp_path / "private.csv"), "link.csv")
        ),
        ("inspect", {"file": "sales.csv", "reading": {"static": "../private.csv"}}),
        ("fit", {"file": "sales.csv", "horizon": 3, "predictor": "../model"}),
        ("forecast", {"file": "sales.csv", "output": "../out.csv"}),
    ]

    async def converse():
        server = mcp.StdioServerParameters(
            command=sys.executable, args=["-m", "forecastle", "mcp", str(root)]
        )
        async with mcp.Client(mcp.stdio_client(server)) as client:
            calls = [
                ("inspect", {"file": "sales.csv"}),
                ("fit", {"file": "sales.csv", "horizon": 3}),
                ("forecast", {"file": "sales.csv", "output": "out.csv"}),
                ("leaderboard", {}),
            ]
            return [await client.call_tool(*call) for call in calls + escapes]

    inspected, _, forecast, board, *refused = asyncio.run(converse())
    assert inspected.structured_content["series"] == 2
    assert len(forecast.structured_content["forecast"]) == 6
    assert 25 < forecast.structured_content["forecast"][0]["mean"] < 35
    assert "PriorNet" in [row["model"] for row in board.structured_content["leaderboard"]]
    assert all(each.is_error and "outside the folder" in each.content[0].text for each in refused)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["private.csv", "root"]


def test_a_client_is_told_of_repairs_and_of_an_unknown_option(tmp_path):
    fit(data := seasonal(2), {"Naive": {}}).save(tmp_path / "predictor")
    data.drop(data.index[9]).to_csv(tmp_path / "gaps.csv")

    async def converse():
        async with mcp.Client(build_server(tmp_path)) as client:
            return [
                await client.call_tool("forecast", {"file": "gaps.csv", **arguments})
                for arguments in ({"total": 2}, {"reading": {"day_first": True}})
            ]

    summed, misspelt = asyncio.run(converse())
    assert summed.structured_content["rows"] == 2
    assert "1 missing row" in " ".join(summed.structured_content["notes"])
    assert misspelt.is_error
    assert "day_first" in misspelt.content[0].text


def converse(root, action):
    async def connected():
        async with mcp.Client(build_server(root)) as client:
            return await action(client)

    return asyncio.run(connected())


@pytest.mark.parametrize(
    ("tool", "arguments", "message"),
    [
        ("inspect", {"file": "doubt.csv", "traget": "y"}, "traget"),
        ("fit", {"file": "doubt.csv", "horizon": 1, "time_limt": 5}, "time_limt"),
        ("inspect", {"file": "doubt.csv"}, "reading.dayfirst=true or reading.dayfirst=false"),
        ("forecast", {"file": "shop.csv"}, "Pass future"),
    ],
)
def test_an_error_names_the_arguments_as_a_client_gives_them(tmp_path, tool, arguments, message):
    (tmp_path / "doubt.csv").write_text("date,y\n01/02/2023,1\n01/03/2023,2\n01/04/2023,3\n")
    (data := shop(2)).to_csv(tmp_path / "shop.csv")
    data.static_features = None
    settings = {"known_covariates_names": ["price"], "path": tmp_path / "predictor"}
    fit(data, {"Naive": {}}, settings=settings)
    result = converse(tmp_path, lambda client: client.call_tool(tool, arguments))
    assert result.is_error
    assert message in result.content[0].text


def test_a_fit_that_cannot_be_saved_is_an_error(tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError("No space left on device")

    seasonal(1).to_csv(tmp_path / "sales.csv")
    monkeypatch.setattr("forecastle.storage.saving.save", full)
    arguments = {"file": "sales.csv", "horizon": 3, "preset": "instant"}
    result = converse(tmp_path, lambda client: client.call_tool("fit", arguments))
    assert "No space" in result.content[0].text


def test_each_tool_declares_what_it_may_change(tmp_path):
    hints = {
        tool.name: tool.annotations
        for tool in converse(tmp_path, lambda client: client.list_tools()).tools
    }
    assert [name for name in hints if hints[name].read_only_hint] == ["inspect", "leaderboard"]
    assert (hints["forecast"].destructive_hint, hints["fit"].destructive_hint) == (False, None)
    assert {each.open_world_hint for each in hints.values()} == {False}
