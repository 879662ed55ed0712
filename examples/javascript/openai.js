// OpenAI's SDK, as it comes: one plain call and one streamed. It finds OPENAI_BASE_URL and OPENAI_API_KEY by itself.
//
//     agentkeys run -- node openai.js [MODEL]

import OpenAI from "openai";

const client = new OpenAI();
const request = { model: process.argv[2] ?? "mock", max_tokens: 90 };

const answer = await client.chat.completions.create({ ...request, messages: [{ role: "user", content: "Please say hello." }] });
console.log(`${answer.choices[0].message.content} (${answer.usage?.total_tokens} tokens)`);

const stream = await client.chat.completions.create({ ...request, stream: true, messages: [{ role: "user", content: "Greet me once more." }] });
for await (const chunk of stream) process.stdout.write(chunk.choices[0]?.delta.content ?? "");
console.log();
