-- For wrk with one thread: asks for a file's pieces in a circle, each request for the next.
-- Arguments: the bytes in a piece, the number of pieces, and the first to ask for.

local piece_bytes, pieces, next_piece

function init(args)
  piece_bytes, pieces, next_piece = tonumber(args[1]), tonumber(args[2]), tonumber(args[3])
end

function request()
  local first = next_piece % pieces * piece_bytes
  next_piece = next_piece + 1
  return wrk.format(nil, nil, { Range = string.format("bytes=%.0f-%.0f", first, first + piece_bytes - 1) })
end

function done(summary)
  local errors = summary.errors
  local failures = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  print(string.format("%.0f %.0f %.0f %.0f", summary.bytes, summary.duration, summary.requests, failures))
end
