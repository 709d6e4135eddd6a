import re

import pytest
from playwright.sync_api import expect

from testbed import recordings
from testbed.client.campaigns import Campaigns

pytestmark = pytest.mark.timeout(900)

MARKUP = '<img src=x onerror="document.title=1"><b>bold</b>'
# Pixels of a plot in a strong colour: its curves, and not its grey axes.
INK = """canvas => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    return data.filter((_, n) => n % 4 == 0 && Math.abs(data[n] - data[n + 2]) > 90).length;
}"""


def click(scope, name):
    scope.get_by_role("button", name=name, exact=True).click()


def launch(page, label, **fields):
    form = page.locator("#launch")
    for name, value in {"label": label, **fields}.items():
        form.locator(f"[name={name}]").fill(str(value))
    click(form, "Launch capture")


def capture_called(testbed, label):
    return next(capture for capture in testbed.client.captures() if capture.label == label)


def test_nothing_shows_without_the_right_token(visitor, testbed):
    visitor.goto(testbed.url)
    for wrong, cause in (("guess", "token is wrong"), (testbed.agent_token, "agent's token")):
        visitor.get_by_label("Token").fill(wrong)
        click(visitor, "Connect")
        expect(visitor.locator("#sign-in .error")).to_contain_text(cause)
        expect(visitor.locator("main")).to_be_hidden()
    visitor.get_by_label("Token").fill(testbed.token)
    click(visitor, "Connect")
    expect(visitor.locator("#nodes .badge")).to_have_text(["idle"] * 3)
    click(visitor, "Sign out")
    visitor.reload()
    expect(visitor.locator("#sign-in")).to_be_visible()


def test_launch_plot_replay_download_and_upload(page, testbed, tmp_path):
    assert "token" not in page.url
    page.get_by_text("More settings").click()
    launch(page, MARKUP, packets=20, seed=0, frequency_hz="2.4 parsecs")
    expect(page.locator("#launch .error")).to_contain_text("not a frequency")
    launch(page, MARKUP, frequency_hz="", source_gain_db=-45)
    expect(page.locator("#capture-title")).to_contain_text(MARKUP + "done")
    result = capture_called(testbed, MARKUP).result
    errors = f"{result.bit_errors:,} of {result.bits:,} bits"
    assert result.bit_errors > 0
    expect(page.locator("#figures")).to_contain_text(errors)
    expect(page.locator("#mse-figures")).to_contain_text("95%: ")
    expect(page.locator("#mse-figures")).to_contain_text(" taps")
    for plot in ("spectrum", "constellation", "responses", "phase", "ber", "mse"):
        expect(page.locator(f"#{plot} canvas")).to_be_visible()
        assert page.locator(f"#{plot} canvas").evaluate(INK) > 10, plot

    row = page.locator("#captures tr", has_text=MARKUP)
    page.get_by_label("Replay with").select_option("ignore")
    click(row, "Replay")
    expect(row).to_contain_text("joint, ignore")
    ignored = capture_called(testbed, MARKUP).result_of("ignore")
    expect(page.locator("#figures")).to_contain_text(f"{ignored.bit_errors:,} of {ignored.bits:,}")
    expect(page.locator("main img, main b")).to_have_count(0)

    with page.expect_download() as download:
        click(row, "Download")
    path = tmp_path / download.value.suggested_filename
    download.value.save_as(path)
    assert recordings.read(path).metadata.request["label"] == MARKUP

    page.get_by_text("Analyse a recording of your own").click()
    page.locator("#upload [name=files]").set_input_files(path)
    click(page, "Upload")
    expect(page.locator("#capture-facts")).to_contain_text("uploaded")
    expect(page.locator("#figures")).to_contain_text(errors)
    expect(page.locator("#mse-figures")).to_contain_text("95%: ")
    expect(page.locator("#mse-figures")).to_contain_text(" taps")


def test_a_continuous_capture_is_shown_live_until_stopped(page, testbed):
    page.get_by_label("Until stopped").check()
    launch(page, "live")
    expect(page.locator("#capture-title")).to_contain_text("liverunning")
    expect(page.locator("#nodes")).to_contain_text("transmitting")
    expect(page.locator("#figures")).to_contain_text("Analysis lag")
    expect(page.locator("#constellation canvas")).to_be_visible()
    found = page.locator("#figures div", has_text="Packets found").locator(".value")
    expect(found).not_to_have_text(found.inner_text())
    click(page, "Stop")
    expect(page.locator("#capture-title")).to_contain_text("livedone")

    launch(page, "again")
    expect(page.locator("#nodes")).to_contain_text("transmitting")
    click(page, "Stop everything")
    expect(page.locator("#notice")).to_contain_text("Confirmed silent")
    expect(page.locator("#capture-title")).to_contain_text("againcancelled")
    assert testbed.transmitters() == {}


def test_captures_are_paged_and_a_lost_node_shows(page, testbed):
    testbed["relay"].kill()
    expect(page.locator("#nodes li", has_text="--role relay")).to_contain_text("offline")
    for number in range(9):
        testbed.client.cancel(testbed.client.launch(label=f"number {number}").id)
    names = page.locator("#captures tbody .name")
    expect(names).to_have_text([f"number {number}" for number in range(8, 0, -1)])
    click(page.locator("#captures"), "Older")
    expect(names.first).to_have_text("number 0")
    click(page.locator("#captures"), "Newer")
    expect(names.first).to_have_text("number 8")


@pytest.mark.slow
def test_a_campaign_from_dry_run_to_report(page, tmp_path):
    click(page, "Campaigns")
    text = page.get_by_label("Plan, in TOML")
    text.fill("[sweep]\npilotz = [4]")
    click(page, "Dry run")
    expect(page.locator("#plan .error")).to_contain_text("Did you mean pilots?")
    text.fill("[sweep]\nsource_gain_db = [-40, 50]")
    click(page, "Dry run")
    expect(page.locator("#dry-run")).to_contain_text("would be refused")

    plan = f"name = '{MARKUP}'\ninterval_s = 1\n[capture]\npackets = 5\n[sweep]\npilots = [4, 8]\n"
    (tmp_path / "plan.toml").write_text(plan + "[stop]\nmax_captures = 500", encoding="utf-16")
    page.get_by_label("Or open a plan file").set_input_files(tmp_path / "plan.toml")
    expect(text).to_have_value(re.compile("^name = .*max_captures", re.DOTALL))
    click(page, "Dry run")
    expect(page.locator("#dry-run")).to_contain_text("would be accepted")

    campaign = page.locator("#campaign")
    click(page, "Start campaign")
    expect(campaign.locator("h2")).to_contain_text(MARKUP + "running")
    expect(campaign.locator("#points tbody tr")).to_have_count(2)
    expect(campaign.locator("#points")).to_contain_text(" dB")
    assert campaign.locator("progress").evaluate("bar => bar.value") > 0
    for button, state in (("Pause", "paused"), ("Resume", "running"), ("Cancel", "cancelled")):
        click(campaign, button)
        expect(campaign.locator("h2")).to_contain_text(state)
    expect(page.locator("main img, main b")).to_have_count(0)
    page.get_by_label("With a simulated twin").uncheck()
    with page.expect_download() as download:
        click(campaign, "Report")
    assert "<html" in download.value.path().read_text(encoding="utf-8")


def test_a_capture_is_tagged_found_by_its_tag_and_deleted(page, testbed):
    kept, doomed = (testbed.client.capture(packets=2, label=name) for name in ("kept", "doomed"))
    row = page.locator("#captures tr", has_text="doomed")
    for typed in ("x" * 61, f"fig 3, {MARKUP}"):
        if not page.locator("#tagging").is_visible():
            click(row, "Tag")
        page.get_by_label("Tags, with commas").fill(typed)
        click(page, "Save")
        if len(typed) == 61:
            expect(page.locator("#tagging .error")).to_contain_text("is no tag")
    expect(row.locator("button.badge")).to_have_text([MARKUP, "fig 3"])
    click(row, "Tag")
    page.get_by_label("Tags, with commas").fill("fig 3")
    click(page, "Save")
    expect(row.locator("button.badge")).to_have_text(["fig 3"])
    click(row, "fig 3")
    expect(page.locator("#captures tbody .name")).to_have_text(["doomed"])
    click(page, "Show all")

    asked = []
    page.on("dialog", lambda dialog: asked.append(dialog.message))
    click(row, "Delete")
    expect(row).to_have_count(0)
    expect(page.locator("#capture-title")).to_contain_text("kept")
    assert [doomed.id in message for message in asked] == [True]
    assert [(testbed.data / capture.id).exists() for capture in (kept, doomed)] == [True, False]

    campaigns = Campaigns(testbed.client)
    plan = {"name": "brief", "capture": {"packets": 2}, "stop": {"max_captures": 1}}
    campaign = campaigns.wait(campaigns.launch(plan).id)
    click(page.locator("#captures tr", has_text="brief, point 0"), "Delete")
    expect(page.locator("#notice")).to_contain_text("Deleted “brief")
    assert ("A campaign counts" in asked[-1], campaigns.get(campaign.id).deleted) == (True, 1)
