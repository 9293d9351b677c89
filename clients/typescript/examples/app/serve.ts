// Serves the page to a browser, and passes its requests on to `entitled demo`.
import { request as send } from "node:http";
import express from "express";

const { PORT = "8090", SERVICE = "http://127.0.0.1:8080", SIMULATOR = "http://127.0.0.1:8081" } = process.env;

const app = express();
for (const [path, address] of Object.entries({ "/service": SERVICE, "/simulator": SIMULATOR })) {
  app.use(path, (request, response) => {
    const onward = send(address + request.url, { method: request.method, headers: request.headers }, (reply) => {
      reply.pipe(response.writeHead(reply.statusCode ?? 502, reply.headers));
    });
    request.pipe(onward).on("error", () => response.destroy());
  });
}
app.use(express.static("."));
app.listen(Number(PORT), "127.0.0.1", (error) => {
  if (error) throw error;
  console.log(`Open http://127.0.0.1:${PORT}/examples/app/?account=none`);
});
