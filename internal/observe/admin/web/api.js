// The admin port's API. Its errors have a status, unless the proxy did not answer.

export const hasToken = () => sessionStorage.getItem("token") !== null;

export const setToken = (token) => sessionStorage.setItem("token", token);

// asBytes spells text in UTF-8, since fetch sends each character of a field as one byte.
const asBytes = (text) => String.fromCharCode(...new TextEncoder().encode(text));

export async function request(path, options = {}) {
  const headers = hasToken() ? { Authorization: `Bearer ${asBytes(sessionStorage.getItem("token"))}` } : {};
  const response = await fetch(`api/${path}`, { ...options, headers }).catch(() => {
    throw new Error("The proxy does not answer.");
  });
  if (response.ok) return response;
  const text = await response.text();
  throw Object.assign(new Error(text.trim()), { status: response.status });
}

export async function api(path, options) {
  const response = await request(path, options);
  return response.json();
}
