for (const figure of document.querySelectorAll("figure")) {
  const svg = new XMLSerializer().serializeToString(figure.querySelector("svg"));
  figure.querySelector("a").href = URL.createObjectURL(new Blob([svg], { type: "image/svg+xml" }));
}
