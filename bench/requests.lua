-- Sends the requests of a file in turn. They are separated by NUL.
local requests, turn = {}, 0

function init(arguments)
  for text in assert(io.open(arguments[1], "rb")):read("*a"):gmatch("%Z+") do
    requests[#requests + 1] = text
  end
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function done(summary, latency)
  local errors = summary.errors
  print(
    summary.requests / summary.duration * 1e6,
    latency:percentile(50) / 1e3,
    latency:percentile(99) / 1e3,
    errors.connect + errors.read + errors.write + errors.status + errors.timeout
  )
end
