// The schema needs the token like every other route, so this page asks for it first.
"use strict";

const form = document.getElementById("sign-in");

async function open(token) {
  const response = await fetch("../openapi.json", { headers: { Authorization: `Bearer ${token}` } });
  const body = await response.json();
  if (!response.ok) throw new Error(body.detail);
  form.hidden = true;
  const ui = SwaggerUIBundle({
    spec: body,
    dom_id: "#swagger",
    validatorUrl: null,
    onComplete: () => ui.preauthorizeApiKey("token", token),
  });
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  open(document.getElementById("token").value.trim()).catch((error) => {
    document.getElementById("problem").textContent = error.message;
  });
});
