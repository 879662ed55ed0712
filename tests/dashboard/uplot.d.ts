/** The vendored chart library, which a script tag defines. */
declare const uPlot: typeof import("uplot");
