// Loaded before the page is drawn, so that it never flashes in the wrong theme.
const darkness = matchMedia("(prefers-color-scheme: dark)");
const followTheme = () => {
  document.documentElement.dataset.bsTheme = darkness.matches ? "dark" : "light";
};
darkness.addEventListener("change", followTheme);
followTheme();

// A live part holds still while it is hidden, has the keyboard's focus, or has text selected in it.
document.addEventListener("htmx:beforeRequest", (event) => {
  const part = event.detail.elt;
  if (!part.getAttribute("hx-trigger")?.includes("every")) return;
  const selection = getSelection();
  const isSelected = !selection.isCollapsed && part.contains(selection.anchorNode);
  const hasFocus = part.querySelector(":focus-visible:not([id])");
  if (document.hidden || isSelected || hasFocus) event.preventDefault();
});

// A page that has stopped refreshing must not look current.
document.addEventListener("htmx:afterRequest", (event) => {
  const notice = document.getElementById("out-of-touch");
  const status = event.detail.xhr.status;
  if (notice) notice.hidden = status > 0 && status < 500;
});

document.addEventListener("click", async (event) => {
  const button = event.target.closest("[data-copy]");
  if (!button) return;
  await navigator.clipboard.writeText(button.previousElementSibling.textContent);
  button.textContent = "Copied";
});

document.addEventListener("change", ({ target }) => {
  if (!target.matches("[data-tick-all]")) return;
  for (const box of target.closest("table").querySelectorAll("tbody [type=checkbox]")) {
    box.checked = target.checked;
  }
});
