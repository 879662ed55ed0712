-- Reads that go round all the tokens of a file, which is too long to hold. Its lines are equally long.
local file, head

function init(args)
  file = assert(io.open(args[2]))
  local width = #file:read() + 1
  file:seek("set", tonumber(args[1]) % (file:seek("end") / width) * width)
  head = ("GET %s HTTP/1.1\r\nHost: %s:%s\r\nAuthorization: Bearer "):format(wrk.path, wrk.host, wrk.port)
end

function request()
  local token = file:read()
  if not token then
    file:seek("set")
    token = file:read()
  end
  return head .. token .. "\r\n\r\n"
end

function done(summary)
  local errors = summary.errors
  local lost = errors.connect + errors.read + errors.write + errors.timeout
  print(summary.requests, errors.status, lost, summary.bytes, summary.duration)
end
