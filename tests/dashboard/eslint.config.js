// Paths are from the repository's root, where `npm run lint` starts ESLint.

import js from "@eslint/js";
import globals from "globals";

const asMarkup = "Users' text must stay text: build nodes with el().";

export default [
  js.configs.recommended,
  { rules: { eqeqeq: "error", "no-eval": "error", "no-shadow": "error", "prefer-const": "error" } },
  {
    files: ["crates/auditor/assets/*.js"],
    languageOptions: { globals: globals.browser },
    rules: {
      "no-restricted-properties": [
        "error",
        ...["innerHTML", "outerHTML", "insertAdjacentHTML"].map((property) => ({ property, message: asMarkup })),
      ],
    },
  },
  // The test runs in Node, and hands some functions to the page.
  { files: ["tests/dashboard/*.js"], languageOptions: { globals: { ...globals.node, ...globals.browser } } },
];
