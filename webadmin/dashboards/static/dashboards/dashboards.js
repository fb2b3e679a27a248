// A dashboard that has stopped refreshing must not look current.
const plainFetch = window.fetch;
window.fetch = async (...request) => {
  const notice = document.getElementById("out-of-touch");
  try {
    const response = await plainFetch(...request);
    if (response.redirected) location.reload(); // the session has ended
    notice.hidden = response.status < 500;
    return response;
  } catch (error) {
    notice.hidden = false;
    throw error;
  }
};

new DashRenderer();
