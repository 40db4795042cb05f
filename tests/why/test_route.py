"""Asking a running service, about now and about the past."""

from tests.console.desk import TOKEN, client, desk


def test_now_and_then_and_across_a_reload(tmp_path):
    with desk(tmp_path, "fractionator") as unit, unit.serve() as link, client(link) as viewer:
        unit.control()
        unit.step(3)
        then = viewer.get("why", params={"name": "bottoms_duty"}).json()
        assert {"kind": "cost", "variable": "bottoms_duty"} in then["reasons"]
        assert (then["easings"][0]["variable"], then["easings"][0]["value"]) == ("top_draw", 0.5)

        file = unit.service.path
        file.write_text(file.read_text().replace("cost = 1", "cost = -1"))
        with client(link, TOKEN) as engineer:
            assert engineer.post("reload", json={}).status_code == 200
        unit.step(2)
        assert "wants bottoms_duty higher" in str(viewer.get("why", params={"name": "bottoms_duty"}).json())
        again = viewer.get("why", params={"name": "bottoms_duty", "at": then["at"]}).json()
        assert (again["time"], again["text"]) == (then["time"], then["text"])

        for query, words in [
            ({"name": "top_drew"}, "did you mean 'top_draw'"),
            ({"name": "top_draw", "at": "2001-01-01T00:00:00Z"}, "choose a later moment"),
            ({"name": "top_draw", "at": "soon"}, "at: "),
        ]:
            refusal = viewer.get("why", params=query)
            assert refusal.status_code == 422 and words in refusal.json()["detail"]
