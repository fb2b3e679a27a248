import io
import tarfile

from playwright.sync_api import expect


def test_a_tar_is_imported_backed_up_to_a_new_target_and_restored(
    start_demo, page, log_in, inspect, tmp_path
):
    def follow(name):
        page.get_by_role("link", name=name, exact=True).first.click()

    def press(name):
        page.get_by_role("button", name=name, exact=True).click()

    def run_job(button):
        press(button)
        expect(page.locator("#live h2 .state")).to_have_text("succeeded")
        follow("Backups")

    with tarfile.open(tmp_path / "in.tar", "w") as tar:
        info = tarfile.TarInfo("notes/today.txt")
        info.size = 5
        tar.addfile(info, io.BytesIO(b"hello"))
    log_in(start_demo("--servers", 1, "--laptops", 0, "--direct"))
    follow("Backups")
    inspect("backups-empty")

    follow("Add a target")
    page.get_by_label("Name", exact=True).fill("vault")
    page.get_by_label("Address").fill("vault")
    press("Add")
    expect(page.locator("#id_address_error")).to_contain_text("Give /folder")
    inspect("backups-add-target")
    page.get_by_label("Address").fill(str(tmp_path / "vault"))
    page.get_by_label("Use it unless").check()
    press("Add")
    inspect("backups-key")
    follow("Backups")

    follow("Import a tar")
    page.get_by_label("Tar").set_input_files(tmp_path / "in.tar")
    inspect("backups-import")
    run_job("Import")
    follow("Back up now")
    run_job("Back up")
    inspect("backups")
    follow("vault")
    inspect("backups-target")
    run_job("Verify")

    follow("root")
    expect(page.locator("h2 .state")).to_have_text("verified")
    inspect("backups-detail")
    follow("Export as tar")
    with page.expect_download() as download:
        press("Download")
    with tarfile.open(download.value.path()) as tar:
        assert tar.extractfile("root/notes/today.txt").read() == b"hello"
    follow("Cancel")
    follow("Restore")
    inspect("backups-restore")
    run_job("Restore")

    follow("Schedules")
    inspect("schedules")
    follow("Edit Nightly backup")
    page.get_by_label("When").fill("30 4 * * *")
    inspect("schedules-edit")
    press("Save")
    expect(page.get_by_role("row", name="Nightly backup")).to_contain_text("04:30")
