// Swagger UI, on this service's own description.

// Swagger UI would round the digits of a large integer, so such an answer is shown as it came.
const exactDigits = (Body, { React }) => (props) =>
  React.createElement(Body, /\d{16}/.test(props.content) ? { ...props, contentType: "text/plain" } : props);

const dark = matchMedia("(prefers-color-scheme: dark)");
(dark.onchange = () => document.documentElement.classList.toggle("dark-mode", dark.matches))();

window.ui = SwaggerUIBundle({
  dom_id: "#routes",
  url: "openapi.json",
  deepLinking: true,
  filter: true,
  tryItOutEnabled: true,
  validatorUrl: null,
  plugins: [() => ({ wrapComponents: { responseBody: exactDigits } })],
});
