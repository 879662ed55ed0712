// Anthropic's SDK, as it comes: one plain call and one streamed. It finds ANTHROPIC_BASE_URL and ANTHROPIC_API_KEY by itself.
//
//     agentkeys run -- node anthropic.js [MODEL]

import Anthropic from "@anthropic-ai/sdk";

const client = new Anthropic();
const request = { model: process.argv[2] ?? "mock", max_tokens: 90 };

const { content, usage } = await client.messages.create({ ...request, messages: [{ role: "user", content: "Please say hello." }] });
const text = content.map((block) => (block.type === "text" ? block.text : "")).join("");
console.log(`${text} (${usage.input_tokens + (usage.cache_read_input_tokens ?? 0) + usage.output_tokens} tokens)`);

const stream = client.messages.stream({ ...request, messages: [{ role: "user", content: "Greet me once more." }] });
await stream.on("text", (piece) => process.stdout.write(piece)).done();
console.log();
