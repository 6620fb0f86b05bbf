for (const figure of document.querySelectorAll("figure")) {
  const [svg, link] = [figure.querySelector("svg"), figure.querySelector("a")];
  if (!svg || !link) continue;
  const text = new XMLSerializer().serializeToString(svg);
  link.href = URL.createObjectURL(new Blob([text], { type: "image/svg+xml" }));
}
