from playwright.sync_api import expect


def test_a_wrong_password_is_refused_and_logging_out_ends_the_session(demo, page, log_in, inspect):
    log_in(demo, "wrong")
    expect(page.get_by_role("alert")).to_contain_text("correct username and password")
    inspect("login")
    log_in(demo)
    page.get_by_role("button", name="Log out").click()
    expect(page.get_by_role("heading", name="Log in")).to_be_visible()
    page.goto(demo.info["admin_url"])
    assert "/login/" in page.url


def test_the_overview_follows_a_server_down_and_up(demo, page, log_in, inspect):
    log_in(demo)
    expect(page.locator("#laptops")).to_contain_text("laptop-2")
    expect(page.locator("#volumes").get_by_text("in step")).to_have_count(3)
    inspect("overview")
    demo.order("stop", "server-3")
    expect(page.locator(".verdict")).to_contain_text("server-3 cannot be reached")
    inspect("overview-warning")
    demo.order("start", "server-3")
    expect(page.locator(".verdict")).not_to_contain_text("server-3 cannot be reached")


def test_a_phone_reaches_a_jobs_log_through_the_menu(demo, page, log_in, inspect):
    log_in(demo)
    page.set_viewport_size({"width": 375, "height": 700})
    page.get_by_role("button", name="Menu").click()
    page.get_by_role("link", name="Jobs").click()
    expect(page.get_by_role("heading", name="Jobs")).to_be_visible()
    inspect("jobs")
    page.get_by_role("link", name="Send the configuration").first.click()
    expect(page.locator(".log")).to_contain_text("server-1")
    inspect("job")
    page.get_by_role("link", name="Audit log").click()
    expect(page.locator("table")).to_contain_text("joined")
    inspect("audit")


def test_a_page_says_when_it_has_stopped_refreshing(demo, page, log_in, page_errors):
    log_in(demo)
    demo.order("stop", "admin")
    expect(page.get_by_text("The admin is not answering")).to_be_visible()
    demo.order("start", "admin")
    expect(page.get_by_text("The admin is not answering")).to_be_hidden()
    page_errors.clear()
