"""Passes payers' prompts to a model, with a daily quota for each: uvicorn ai_proxy:app --port 8082"""

import os
from collections import Counter
from datetime import date

import httpx
from fastapi import FastAPI, Request, Response

app = FastAPI()
http = httpx.AsyncClient(timeout=60)
# With more than one process, keep the counts in your database.
prompts: Counter[tuple[str, date]] = Counter()


@app.post("/")
async def chat(request: Request) -> Response:
    try:
        credential = {b"Authorization": request.headers.get("Authorization", "").encode()}
        gate = await http.get(f"{os.environ['ENTITLED_URL']}/v1/gate/pro", headers=credential)
    except httpx.TransportError:
        return Response("Try again.", 503)
    if gate.status_code != 200:
        is_the_gates = "Entitled-Customer" in gate.headers
        return Response(status_code=gate.status_code if is_the_gates else 503)
    # A payer has no id while the service's database is away. They are let in.
    if payer := gate.headers["Entitled-Customer"]:
        prompts[payer, date.today()] += 1
        if prompts[payer, date.today()] > int(os.environ.get("PROMPTS_A_DAY", 100)):
            return Response("Tomorrow.", 429)

    # The player chooses only the prompt. The model and the length are yours, since you pay for them.
    prompt = {"role": "user", "content": (await request.body())[:20_000].decode(errors="replace")}
    body = {"model": os.environ["AI_MODEL"], "max_completion_tokens": 1000, "messages": [prompt]}
    key = {"Authorization": f"Bearer {os.environ['AI_KEY']}"}
    reply = await http.post(os.environ["AI_URL"], json=body, headers=key)
    # The model's own 401 or 403 would read as "not paid".
    return Response(reply.raise_for_status().content, media_type="application/json")
