import asyncio
import sys

import mcp

from forecastle.cli.server import build_server
from tests.samples import fit, seasonal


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
    assert "PanelETS" in [row["model"] for row in board.structured_content["leaderboard"]]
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
